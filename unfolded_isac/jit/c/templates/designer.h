/* The solver $solver, exported by unfolded-isac $version for $target.
 *
$notes
 *
 * Link with designer.o and libm. The library allocates nothing and has no global state. Threads
 * may design at once, if each has a workspace of its own.
 */
#ifndef DESIGNER_H
#define DESIGNER_H

#include <math.h>
#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The sizes. The receivers are each user's antennas, and then the targets. The columns are one for
 * each target, and then each user's streams. */
$sizes

/* The number of floats in each array. */
#define DESIGNER_GAINS_FLOATS (2 * DESIGNER_SUBCARRIERS * DESIGNER_RECEIVERS * DESIGNER_ELEMENTS)
#define DESIGNER_REFLECTION_FLOATS (2 * DESIGNER_SUBCARRIERS * DESIGNER_TARGETS)
#define DESIGNER_PARAMETERS_FLOATS (DESIGNER_PARAMETERS * DESIGNER_TUNED_ELEMENTS)
#define DESIGNER_PRECODER_FLOATS (2 * DESIGNER_SUBCARRIERS * DESIGNER_CHAINS * DESIGNER_COLUMNS)
#define DESIGNER_WORKSPACE_BYTES $workspace_bytes

/* What designer_init and designer_solve return. After a fault, the outputs mean nothing.
 *
 *   NULL_POINTER        An argument is NULL.
 *   NOT_INITIALISED     designer_init has not succeeded on this memory, at this address.
 *   BAD_POWER           The power is not between DESIGNER_LEAST_POWER and DESIGNER_MOST_POWER.
 *   CHANNEL_NOT_FINITE  The gains or the reflection hold NaN or infinity.
 *   DESIGN_NOT_FINITE   The design overflows. Check the scale of the channel.
 */
enum designer_status {
$statuses
};

/* The power budget ($budget) is linear. It is that of the whole band, over the noise of one
 * subcarrier. DESIGNER_POWER is that of the exported problem. Under a link budget, one unit is
 * DESIGNER_WATTS watts. Otherwise that number is 0. */
#define DESIGNER_POWER $power
#define DESIGNER_LEAST_POWER $least_power
#define DESIGNER_MOST_POWER $most_power
#define DESIGNER_WATTS $watts

/* The gains g are scaled so that the noise is 1. If the elements send x, a receiver gets
 * conj(g) . x. conj(g) and the precoder are phasors of exp(DESIGNER_TIME_SIGN j w t).
 *
 * From a channel H, for y = H x, in the scale and the order of the exported problem's source:
 *
 *   g[subcarrier][receiver][n] = DESIGNER_SCALE * conj(H[subcarrier][receiver][file_element[n]])
 *
 * Leave out conj if DESIGNER_CONJUGATED is 1. Our elements are numbered microstrip by microstrip,
 * from the feed. On a multiport they are its ports, in their order. */
#define DESIGNER_SCALE $scale
#define DESIGNER_TIME_SIGN ($time_sign)
#define DESIGNER_CONJUGATED $conjugated
$order

/* The subcarriers, rounded to single precision. */
$frequencies

/* The exported problem's targets have a mean reflection of this size. Under a link budget, a
 * reflection is DESIGNER_REFLECTION_SCALE * sqrt(4 pi * cross section) / wavelength. */
#define DESIGNER_REFLECTION $reflection
#define DESIGNER_REFLECTION_SCALE $reflection_scale

/* DESIGNER_WORKSPACE_BYTES. The memory needs no alignment beyond that of malloc. */
size_t designer_workspace_bytes(void);

/* Prepare a workspace for one power. Call it again for another power. */
int designer_init(void *workspace, float power);

/* Design for one channel. All arrays are in C's order, and must not overlap. A complex number is
 * its real part and then its imaginary part.
 *
 *   gains       [SUBCARRIERS][RECEIVERS][ELEMENTS], complex: g.
 *   reflection  [SUBCARRIERS][TARGETS], complex: each target's reflection, in our scale.
 *   parameters  [PARAMETERS][TUNED_ELEMENTS], real. They are: $parameters.
 *               It may be NULL if there are none.
 *   precoder    [SUBCARRIERS][CHAINS][COLUMNS], complex: the input of each feed, as a root mean
 *               square. Its square has the unit of the power. It is equal within each subband.
 *   objective   One number: the objective of this design.
 */
int designer_solve(void *workspace, const float *gains, const float *reflection,
                   float *parameters, float *precoder, float *objective);

/* From `parameters` to one element's setting, under the names and in the units of a design file.
 * Elements and states count from 0. A phase is not reduced to one turn. */
$settings

#ifdef __cplusplus
}
#endif
#endif
