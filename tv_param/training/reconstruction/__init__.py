"""The training of the model that weighs reconstructions."""
