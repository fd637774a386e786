"""A simulator of copies: three claims and a bucket, with mirrored, archived and popular files.

It is built as the other is, and its oracle goes by content: each write is a tag that no other has. `volumes` has the
claims and the bucket. The bucket's server is kept in memory, and test_store_contract.py holds it to a real one. A
sender's lists and reading are the real ones, and only its socket is left out.
"""
