from lotkeeper.cli.app import main

main()
