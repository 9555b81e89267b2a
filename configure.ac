AC_PREREQ([2.69])
AC_INIT([twincached], [1.1.0])
AC_CONFIG_SRCDIR([src/main.c])
AC_CONFIG_AUX_DIR([.build-aux])
AM_INIT_AUTOMAKE([foreign subdir-objects -Wall -Wno-portability])
AM_SILENT_RULES([yes])

: ${CFLAGS="-O2 -g"}
AC_PROG_CC
AM_PROG_AR
AC_PROG_RANLIB
AC_SYS_LARGEFILE

# For x86, gcc copies keys and clears structures with string instructions that are slow to start.
AC_MSG_CHECKING([whether $CC takes -mstringop-strategy=libcall])
given_cflags=$CFLAGS
CFLAGS="$CFLAGS -mstringop-strategy=libcall"
AC_COMPILE_IFELSE([AC_LANG_PROGRAM()],
    [AC_SUBST([STRING_CFLAGS], [-mstringop-strategy=libcall]) AC_MSG_RESULT([yes])],
    [AC_MSG_RESULT([no])])
CFLAGS=$given_cflags

PKG_CHECK_MODULES([DEPENDENCY],
    [libevent_core >= 2.1 libevent_extra libxxhash >= 0.8 openssl >= 1.1.1])

AC_ARG_WITH([sasl],
    [AS_HELP_STRING([--without-sasl], [leave out -S (default: include it if Cyrus SASL is there)])])
AS_IF([test "$with_sasl" != no],
    [PKG_CHECK_MODULES([SASL], [libsasl2],
        [have_sasl=yes],
        [AS_IF([test "$with_sasl" = yes],
            [AC_MSG_ERROR([--with-sasl needs Cyrus SASL: $SASL_PKG_ERRORS])],
            [AC_MSG_WARN([Cyrus SASL was not found, so this build will refuse -S])])])])
AM_CONDITIONAL([HAVE_SASL], [test "$have_sasl" = yes])
DEPENDENCY_CFLAGS="$DEPENDENCY_CFLAGS $SASL_CFLAGS"
DEPENDENCY_LIBS="$DEPENDENCY_LIBS $SASL_LIBS"

PKG_CHECK_MODULES([CHECK], [check], [have_check=yes], [have_check=no])
AM_CONDITIONAL([HAVE_CHECK], [test "$have_check" = yes])

AC_CONFIG_FILES([Makefile])
AC_OUTPUT
