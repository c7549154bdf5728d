/* A driver that does next to nothing: f = x + x^2 / 4^level.
   With SLEEP_SECONDS it sleeps that long, doubled for each level, and logs when to BUSY_LOG. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

int main(int count, char **arguments) {
    char value[64], tag[64];
    double x = 0, start = now();
    int level = 0;
    FILE *file = count == 3 ? fopen(arguments[1], "r") : NULL;
    if (!file) return 1;
    while (fscanf(file, "%63s %63s", value, tag) == 2) {
        if (!strcmp(tag, "x")) x = atof(value);
        if (!strcmp(tag, "level")) level = atoi(value);
    }
    if (!(file = fopen(arguments[2], "w"))) return 1;
    fprintf(file, "%.17g\n", x + x * x / (1 << 2 * level));
    if (getenv("SLEEP_SECONDS")) {
        usleep(1e6 * atof(getenv("SLEEP_SECONDS")) * (1 << level));
        if (!(file = fopen(getenv("BUSY_LOG"), "a"))) return 1;
        fprintf(file, "%f %f\n", start, now());
    }
    return 0;
}
