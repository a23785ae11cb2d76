"""The online steps, which adapt a forecast to the values observed so far. They know no Trainer."""
