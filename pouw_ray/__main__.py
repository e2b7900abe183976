from pouw_ray.cli import main

main()
