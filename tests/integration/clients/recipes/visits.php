<?php
// PHP's sessions, driven as test_client_recipes.py describes. The settings come from php.ini.
function step(callable $action): void {
    fgets(STDIN) !== false || exit(0);
    error_clear_last();
    $visits = $action();
    fwrite(STDOUT, "=> " . (error_get_last() ? "failed" : $visits) . "\n");
}

while (true) {
    step(function () use ($argv) {
        $_SESSION = [];
        session_id($argv[1]);
        session_start();
        return $_SESSION["visits"] ?? 0;
    });
    step(function () {
        $visits = $_SESSION["visits"] = ($_SESSION["visits"] ?? 0) + 1;
        return session_write_close() ? $visits : "failed";
    });
}
