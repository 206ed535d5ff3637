from popjax.cli import main

main()
