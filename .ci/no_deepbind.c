/* CasADi opens its plugins with RTLD_DEEPBIND, which AddressSanitizer refuses. Preloaded, this drops the flag. */
#define _GNU_SOURCE
#include <dlfcn.h>

void *dlopen(const char *file, int mode) {
    void *(*next)(const char *, int) = dlsym(RTLD_NEXT, "dlopen");
    return next(file, mode & ~RTLD_DEEPBIND);
}
