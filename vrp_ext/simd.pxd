# Arithmetic on four numbers at a time.

cdef extern from *:
    """
    /* Four numbers in a register, where the compiler has a type for that. */
    #ifdef __GNUC__
    typedef double vec4 __attribute__((vector_size(32), aligned(8), may_alias));
    #define multiply_add(a, b, c) ((a) * (b) + (c))
    #define lane(a, k) ((a)[k])
    #define splat(x) ((vec4){x, x, x, x})
    #else
    typedef struct { double lanes[4]; } vec4;
    #define lane(a, k) ((a).lanes[k])
    #define splat(x) ((vec4){{x, x, x, x}})
    static vec4 multiply_add(vec4 a, vec4 b, vec4 c) {
        for (int k = 0; k < 4; k++) lane(c, k) += lane(a, k) * lane(b, k);
        return c;
    }
    #endif

    /* Where the loader can choose, it gets a second version with fused 256-bit instructions. */
    #if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
    #define vectorized __attribute__((target_clones("fma", "default"))) void
    #else
    #define vectorized void
    #endif
    """
    ctypedef struct vec4:
        pass
    ctypedef void vectorized
    vec4 multiply_add(vec4 a, vec4 b, vec4 c) noexcept nogil
    vec4 splat(double x) noexcept nogil
    double lane(vec4 a, int k) noexcept nogil
