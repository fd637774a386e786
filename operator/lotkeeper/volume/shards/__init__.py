"""How the pods of one run share its work.

The first to ask for the order is the lead. It alone plans, and speaks to the keeper. The others are its helpers: they
walk folders, look at them again and unlink files, as it tells them. It needs none that has not been given anything.
"""
