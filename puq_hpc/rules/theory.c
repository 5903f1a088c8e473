/* The sum in the CBC error bound, by the SPOD recursion with a constant in place of omega. */

#include <math.h>
#include <stdint.h>

/* Return the sum over nu in {0..sigma}^dims, nu != 0, of
   (|nu|!)^lambda * product over nu_j > 0 of omega * (b_j^nu_j * stirling[nu_j - 1])^lambda.
   `p` and `order` each hold sigma * dims + 1 numbers. */
double weight_sum(int64_t dims, int64_t sigma, const double *b, const double *stirling,
                  double lambda, double omega, double *restrict p, double *restrict order)
{
    double gamma[sigma], scaled[sigma], sum = 0;
    int64_t top = 0, known = 0;
    p[0] = 1;
    for (int64_t m = 0; m < sigma; m++)
        scaled[m] = omega * pow(stirling[m], lambda);
    for (int64_t j = 0; j < dims; j++) {
        const double size = pow(b[j], lambda);
        double power = 1;
        for (int64_t m = 0; m < sigma; m++) {
            gamma[m] = scaled[m] * (power *= size);
            p[++top] = 0;
        }
        for (; known < top; known++)
            order[known + 1] = pow((double)(known + 1), lambda);
        for (int64_t l = top; l > 0; l--) {
            double ratio = 1, term = 0;
            for (int64_t w = 1; w <= sigma && w <= l; w++)
                term += (ratio *= order[l - w + 1]) * gamma[w - 1] * p[l - w];
            p[l] += term;
            sum += term;
        }
        if (!(sum < 1e200))
            return INFINITY;
        while (top > 0 && p[top] <= 1e-100 * sum) /* these can no longer reach the last digit */
            top--;
    }
    return sum;
}
