from appca_torch.cli import main

main()
