/* ./example [CHANNELS [POWER]] prints the objective of a design for each channel.
 *
 * The file CHANNELS has raw floats: one channel's gains and reflection, and then the next one's.
 * Without a file, it designs for one random channel.
 */
#include <stdio.h>
#include <stdlib.h>

#include "designer.h"

#define CHANNEL_FLOATS (DESIGNER_GAINS_FLOATS + DESIGNER_REFLECTION_FLOATS)

static float channel[CHANNEL_FLOATS];
static float parameters[DESIGNER_PARAMETERS_FLOATS + 1], precoder[DESIGNER_PRECODER_FLOATS];

static void check(int status, const char *function) {
    if (status != DESIGNER_OK) {
        fprintf(stderr, "%s returned %d: see designer_status in designer.h.\n", function, status);
        exit(EXIT_FAILURE);
    }
}

static void design(void *workspace) {
    const float *gains = channel, *reflection = channel + DESIGNER_GAINS_FLOATS;
    float objective;
    check(designer_solve(workspace, gains, reflection, parameters, precoder, &objective),
          "designer_solve");
    printf("%.7g\n", objective);
}

int main(int count, char **arguments) {
    void *workspace = malloc(designer_workspace_bytes());
    float power = (float)(count > 2 ? atof(arguments[2]) : DESIGNER_POWER);
    check(designer_init(workspace, power), "designer_init");

    if (count > 1) {
        FILE *file = fopen(arguments[1], "rb");
        size_t bytes;
        if (!file) {
            perror(arguments[1]);
            return EXIT_FAILURE;
        }
        while ((bytes = fread(channel, 1, sizeof channel, file)) == sizeof channel)
            design(workspace);
        fclose(file);
        if (bytes) {
            fprintf(stderr, "%s ends within a channel of %d floats.\n", arguments[1], CHANNEL_FLOATS);
            return EXIT_FAILURE;
        }
    } else {
        for (int place = 0; place < CHANNEL_FLOATS; place++)
            channel[place] = (float)(2.0 * rand() / RAND_MAX - 1);
        design(workspace);
    }
    free(workspace);
    return EXIT_SUCCESS;
}
