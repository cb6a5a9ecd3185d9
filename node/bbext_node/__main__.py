from bbext_node.cli import main

main()
