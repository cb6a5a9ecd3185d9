from bbext_tools.cli import main

main()
