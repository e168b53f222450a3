from bustr.cli import main

main()
