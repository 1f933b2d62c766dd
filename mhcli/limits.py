"""The limits past which input is refused. They sit well above real use; docs/files.md lists them."""

STATEMENT_CHARACTERS = 20_000
EXPRESSION_DEPTH = 100
ARRAY_ELEMENTS = 50_000_000
LOOP_ROWS = 50_000_000
MATRIX_ORDER = 2_000
CHAINS = 1_000_000
STATE_BYTES = 8 * 2**30
OUTPUT_BYTES = 2**40
