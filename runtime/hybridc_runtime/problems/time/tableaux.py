"""Butcher tableaux. Stage i has y_i = y + dt sum_j a[i, j] slope_j at the time t + c[i] dt, and the last is the result.

The implicit ones are singly diagonally implicit, stiffly accurate and L-stable (Alexander, 1977; Hairer and Wanner,
Solving Ordinary Differential Equations II, IV.6). Their coefficients are this project's own, since the usual ones
amplify a decay whose rate jumps within the step, or have stages beyond its end. Besides the order conditions, they meet
these, which tests/time_steps/test_tableaux.py checks:

- Every stage lies inside the step and after its start.
- No step amplifies y' = -k(t) y, whatever k >= 0 is at each stage. At order 4 that holds for a k that is switched on
  or off once in the step, and any other at most doubles y.
- No time has a negative weight, or at order 4 none below -0.1, so a load that jumps errs by less than one step's load.

The freedom that remains was spent on a small error for y' = -k (y - g(t)) + g'(t) at any k (Prothero and Robinson,
1974), which is the error that boundary values and loads cause in a stiff problem.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np


class Tableau:
    """`rows` list the entries below the diagonal, from the second row on. The diagonal is `gamma`.

    `errors` weigh the slope at the step's start and those of the stages, for the difference from an embedded method.
    """

    def __init__(self, gamma: float, rows: Sequence[Sequence[float]], errors: Sequence[float] = ()) -> None:
        self.gamma, self.errors = gamma, np.array(errors)
        self.a = gamma * np.eye(len(rows) + 1)
        for i, row in enumerate(rows, 1):
            self.a[i, :i] = row
        self.c = self.a.sum(axis=1)
        self.c[np.isclose(self.c, 1)] = 1  # to the last bit, as data may jump there


EXPLICIT = {
    2: Tableau(0, [[1], [1 / 2, 1 / 2]]),  # Heun
    3: Tableau(0, [[1], [1 / 4, 1 / 4], [1 / 6, 1 / 6, 2 / 3]]),  # Shu and Osher
    4: Tableau(0, [[1 / 2], [0, 1 / 2], [0, 0, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6]]),  # Kutta
}

IMPLICIT = {
    2: Tableau(
        0.14285714200000588,
        [
            [0.2615949035486827],
            [0.28571428600003973, 0.27411938620118714],
            [0.2857142859999802, 0.28571428599997334, 0.2857142860000406],
        ],
        [0.07141097460627412, -0.1107149878800439, 0.24180083850861153, -0.40535716347265915, 0.2028603382378174],
    ),
    3: Tableau(
        0.15913576659908343,
        [
            [0.35008066016103934],
            [0.2107474010513348, -0.14959441942144552],
            [0.19134494553910922, -0.1013053380840085, 0.1171187088484945],
            [0.2524518155092959, 0.004861565413590762, 0.08906928092903842, 0.14626558708016055],
            [0.19683578394122167, 0.009723131539352592, 0.12750330091538328, 0.1885304817968127, 0.31827153520814633],
        ],
        [
            0.043800249512469476,
            0.0020259567541494237,
            -0.01795041449596589,
            -0.005309438466097466,
            -0.03507278796274292,
            -0.029660824904539144,
            0.042167259562726524,
        ],
    ),
    4: Tableau(
        0.13466138846263892,
        [
            [0.07511980817387005],
            [0.6015808511713381, -0.19809783421627936],
            [0.20278066978736461, 0.1425152256167172, 0.05152507730334699],
            [0.2527930435580468, 0.07621820597593722, 0.05550059998126212, 0.21242779458249056],
            [0.07395488218811523, 0.2867386681876808, -0.02858619410369934, 0.03000349421544744, 0.32197964336966006],
            [
                0.3673056637114695,
                -0.5424141061173885,
                0.05921032959992544,
                0.1171424661242728,
                0.16971997592803795,
                -0.25987587970868087,
            ],
            [
                0.2943749717852067,
                -0.06289032290224945,
                0.11060453649491016,
                0.3190133003386388,
                0.22303550735169406,
                -0.06790825138965353,
                0.049108869858814415,
            ],
        ],
        [
            -0.1221112149119834,
            0.1124965651964681,
            0.03849603776462612,
            0.05157554323059901,
            -0.026162070540838224,
            -0.19414504910397026,
            0.07659628078084828,
            0.022012716009127926,
            0.041241191575122474,
        ],
    ),
}

# For the first steps of BDF, whose matrix they share. They have order 2. The last weight is gamma, which is too much
# for the step's end, so the stage before it lies there too and takes the excess back.
STARTER = {
    2: Tableau(
        2 / 3,
        [
            [-0.4223768210832805],
            [-0.29506457970118877, 0.6283979130345222],
            [0.5494418679293692, 0.4192780907315072, -0.635386625327543],
        ],
    ),
    3: Tableau(
        6 / 11,
        [
            [-0.3978932574636142],
            [-0.056085200156862115, 0.5106306547023168],
            [0.5255775228688416, 0.3062990010781333, -0.37733106940152034],
        ],
    ),
}
