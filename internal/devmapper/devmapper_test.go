package devmapper

import (
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestOnlyAPoolThatZeroesIsTakenToDoSo(t *testing.T) {
	const pool = "thin-pool 253:0 253:1 128 0 "
	for _, c := range []struct {
		volume, pool string
		want         Provisioning
	}{
		{"thin 253:2 1", pool + "0", ThinZeroed},
		{"thin 253:2 1", pool + "1 no_discard_passdown", ThinZeroed},
		{"thin 253:2 1", pool + "2 skip_block_zeroing error_if_no_space", ThinUnzeroed},
		{"thin 253:2 1 8:16", pool + "0", Unknown},
		{"thin 253:2 1", "", Unknown},
		{"linear 253:2 0", pool + "0", Unknown},
		{"", "", Unknown},
	} {
		tables := map[uint64]string{unix.Mkdev(253, 3): c.volume, unix.Mkdev(253, 2): c.pool}
		got := provisioningOf(unix.Mkdev(253, 3), func(device uint64) table { return strings.Fields(tables[device]) })
		if got != c.want {
			t.Errorf("%q in %q is of kind %d, want %d", c.volume, c.pool, got, c.want)
		}
	}
}
