"""What a rig did, from a bag or a CSV file: its transitions, and the flaws that it shows."""
