from treecrown.cli.main import run

run()
