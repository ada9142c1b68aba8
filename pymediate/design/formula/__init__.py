"""Reading and evaluating formulas, with R's spellings."""
