"""What draws (x, label): pools of components, laws of labels, and joint densities."""
