#include "dense.h"

/* A number is a whole vector, so a matrix of 100 by 100 already outgrows a core's cache. Large products therefore go
 * panel by panel (Goto and van de Geijn, 2008): all strips of `a` pass over one panel of `b` while the cache holds it. */
enum { PANEL_ROWS = 64, PANEL_COLUMNS = 64 };

/* With 32 registers a tile can be taller, which halves the reading of the panel. */
#if HC_LANES == 8 || defined(__aarch64__)
enum { TALL = 6 };
#else
enum { TALL = 3 };
#endif

static void multiply_panel(int m, int n, int k, int accumulate, vec scale, const vec *a, ptrdiff_t ar, ptrdiff_t ac,
                           const vec *b, ptrdiff_t br, ptrdiff_t bc, vec *c, ptrdiff_t cr, ptrdiff_t cc, int diagonal) {
    int i = 0;
    for (; TALL > 3 && i + TALL <= m; i += TALL)
        hc_strip(TALL, hc_first_column(i, diagonal), n, k, accumulate, &scale, a + i * ar, ar, ac, b, br, bc, c + i * cr, cr, cc);
    if (i < m)
        hc_multiply_inline(m - i, n, k, accumulate, scale, a + i * ar, ar, ac, b, br, bc, c + i * cr, cr, cc,
                           diagonal == HC_FULL ? HC_FULL : diagonal + i);
}

void hc_multiply(int m, int n, int k, int accumulate, vec scale, const vec *a, ptrdiff_t ar, ptrdiff_t ac, const vec *b,
                 ptrdiff_t br, ptrdiff_t bc, vec *c, ptrdiff_t cr, ptrdiff_t cc, int diagonal) {
    const int panels = (k + PANEL_ROWS - 1) / PANEL_ROWS; /* of equal height, so that none is a sliver */
    for (int j = 0; j < n; j += PANEL_COLUMNS)
        for (int panel = 0; panel < panels; panel++) {
            const int top = k * panel / panels, bottom = k * (panel + 1) / panels;
            multiply_panel(m, hc_min_int(PANEL_COLUMNS, n - j), bottom - top, accumulate || panel, scale, a + top * ac, ar, ac,
                           b + top * br + j * bc, br, bc, c + j * cc, cr, cc, diagonal == HC_FULL ? HC_FULL : diagonal - j);
        }
}
