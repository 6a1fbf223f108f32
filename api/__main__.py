from daslice._cli import main

main()
