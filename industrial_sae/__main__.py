from industrial_sae.cli.main import command

command()
