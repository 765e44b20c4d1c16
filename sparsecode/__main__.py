from sparsecode.cli import main

main()
