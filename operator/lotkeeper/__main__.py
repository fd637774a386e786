from lotkeeper.cli import main

main()
