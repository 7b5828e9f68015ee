// Package boot tells one boot of the host from another. Process IDs and device numbers
// mean something only within one.
package boot

import (
	"os"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// ID returns a text that is different after every boot.
func ID() string { return readID() }

var readID = sync.OnceValue(func() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // Every Linux has it.
	return strings.TrimSpace(string(id))
})

// Time returns when the host booted.
func Time() time.Time {
	var uptime unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &uptime) // It fails only for an unknown clock.
	return time.Now().Add(-time.Duration(uptime.Nano()))
}
