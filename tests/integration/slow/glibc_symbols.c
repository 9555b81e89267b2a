/* What Debian's static libevent, OpenSSL and Check take from glibc and musl lacks, so that
 * test_platforms.py can link them with musl. Nothing of twincached's own may need these.
 * Most are the checked forms of _FORTIFY_SOURCE, here without the check. */
#include <limits.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>

/* Defines the function under a name that C reserves for the library. */
#define SYMBOL(type, name, ...)                                                                    \
    type glibc_##name(__VA_ARGS__) __asm__("__" #name);                                            \
    type glibc_##name(__VA_ARGS__)
#define UNUSED __attribute__((unused))
#define RETURN_FORMATTED(call)                                                                     \
    va_list values;                                                                                \
    va_start(values, format);                                                                      \
    int length = call;                                                                             \
    va_end(values);                                                                                \
    return length

SYMBOL(void *, memcpy_chk, void *to, const void *from, size_t size, UNUSED size_t room)
{
    return memcpy(to, from, size);
}

SYMBOL(void *, memset_chk, void *to, int byte, size_t size, UNUSED size_t room)
{
    return memset(to, byte, size);
}

SYMBOL(char *, strcat_chk, char *to, const char *from, size_t room)
{
    return strncat(to, from, room - strlen(to) - 1);
}

SYMBOL(long, fdelt_chk, long descriptor)
{
    return descriptor / (long)(sizeof(long) * CHAR_BIT);
}

SYMBOL(void, longjmp_chk, jmp_buf place, int value)
{
    longjmp(place, value);
}

SYMBOL(int, vfprintf_chk, FILE *file, UNUSED int level, const char *format, va_list values)
{
    return vfprintf(file, format, values);
}

SYMBOL(int, vsnprintf_chk, char *to, size_t size, UNUSED int level, UNUSED size_t room,
       const char *format, va_list values)
{
    return vsnprintf(to, size, format, values);
}

SYMBOL(int, fprintf_chk, FILE *file, UNUSED int level, const char *format, ...)
{
    RETURN_FORMATTED(vfprintf(file, format, values));
}

SYMBOL(int, printf_chk, UNUSED int level, const char *format, ...)
{
    RETURN_FORMATTED(vprintf(format, values));
}

SYMBOL(int, snprintf_chk, char *to, size_t size, UNUSED int level, UNUSED size_t room,
       const char *format, ...)
{
    RETURN_FORMATTED(vsnprintf(to, size, format, values));
}

SYMBOL(int, sprintf_chk, char *to, UNUSED int level, size_t room, const char *format, ...)
{
    RETURN_FORMATTED(vsnprintf(to, room < INT_MAX ? room : INT_MAX, format, values));
}

SYMBOL(int, syslog_chk, UNUSED int priority, UNUSED int level, const char *format, ...)
{
    RETURN_FORMATTED(vfprintf(stderr, format, values));
}

/* Check's clean-up for a cancelled thread. No test cancels one. */
SYMBOL(void, pthread_register_cancel, UNUSED void *handler)
{
}

SYMBOL(void, pthread_unregister_cancel, UNUSED void *handler)
{
}

SYMBOL(void, pthread_unwind_next, UNUSED void *handler)
{
    abort();
}

void fill_at_random(void *to, size_t size) __asm__("arc4random_buf");
void fill_at_random(void *to, size_t size)
{
    if (getrandom(to, size, 0) != (ssize_t)size)
        abort();
}

uint32_t arc4random(void)
{
    uint32_t number;
    fill_at_random(&number, sizeof number);
    return number;
}

/* OpenSSL's asynchronous jobs, which we do not use. A failure tells it that there are none. */
int getcontext(UNUSED void *context)
{
    return -1;
}

int setcontext(UNUSED const void *context)
{
    return -1;
}

void makecontext(UNUSED void *context, UNUSED void (*function)(void), UNUSED int count, ...)
{
}
