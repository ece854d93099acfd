from bmsd.cli import main

main()
