#define HC_DIM 2
