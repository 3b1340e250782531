from adhocsim.cli import main

main()
