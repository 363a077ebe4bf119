from ._files import read_table as read_table
