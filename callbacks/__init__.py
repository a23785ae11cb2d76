"""What happens around training and testing."""
