"""The gradient table of SAGA and SAG, which stores the last gradient vᵢ of each sample i.

The estimate on a batch B is ∇f_B(x) − mean_B(v) + mean(v). A *row* of the table is one sample's
stored gradient or, with ``table_rows="batch"``, one fixed batch's.
"""
