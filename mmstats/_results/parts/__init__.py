"""What a penalty, shape terms or constraints add to the result of any model."""
