# A stand-in for your simulator: a mass hits a spring and a damper.
# It integrates m x'' + c x' + k x = 0 over 0.4 s. More steps cost more and err less.
$2 == "=" { input[$1] = $3 }

END {
    k = 1000 * input["stiffness"]; c = 1000 * input["damping"]; m = input["mass"]
    v = input["speed"]; dt = 0.4 / input["steps"]
    for (step = 0; step < input["steps"] + 0; step++) {
        force = k * x + c * v
        v -= dt * force / m
        x += dt * v
        if (force > peak_force) peak_force = force
        if (x > peak_travel) peak_travel = x
    }
    printf "peak force = %.12g N\n", peak_force
    printf "peak travel = %.12g mm\n", 1000 * peak_travel
}
