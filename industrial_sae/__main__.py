from industrial_sae.cli.main import main

main()
