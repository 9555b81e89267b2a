<?php
// One web request: counts a visit in the session, or with "peek" only reads it.
session_id("a1b2c3d4e5f6a7b8c9d0e1f2a3");
if (!session_start()) {
    exit(1);
}
if ($argv[1] !== "peek") {
    $_SESSION["user"] ??= $argv[1];
    $_SESSION["visits"] = ($_SESSION["visits"] ?? 0) + 1;
}
$seen = $_SESSION;
session_write_close();
echo json_encode($seen);
