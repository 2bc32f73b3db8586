"""What every model shares. Internal, apart from the names that `probzoo` exports."""
