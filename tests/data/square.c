/* square(x) as an imported function of AMPL's solver library. The structs are the leading fields of its own. */

typedef struct {
    int n, nr;
    int *at;
    double *ra;
    const char **sa;
    double *derivs, *hes;
} Arguments;

typedef struct Exports {
    void *errors;
    void (*add)(const char *, double (*)(Arguments *), int, int, void *, struct Exports *);
} Exports;

static double square(Arguments *call) {
    if (call->derivs) call->derivs[0] = 2 * call->ra[0];
    if (call->hes) call->hes[0] = 2;
    return call->ra[0] * call->ra[0];
}

void funcadd_ASL(Exports *exports) { exports->add("square", square, 0, 1, 0, exports); }
