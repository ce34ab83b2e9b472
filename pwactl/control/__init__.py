"""What runs in the loop: from each measurement to the plant's input."""
