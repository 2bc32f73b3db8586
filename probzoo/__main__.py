from probzoo.cli import main

main()
