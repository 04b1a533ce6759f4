"""What users say about a plant beyond its rational model."""
