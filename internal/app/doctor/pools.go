package doctor

import (
	"context"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"handoff/internal/virt"
	"handoff/storage"
)

// pools finds the storage pools in which a peer may not put a guest's disk.
func (e *exam) pools(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, virt.CallLimit)
	defer cancel()
	conn, err := virt.ConnectWithin(ctx)
	if err != nil {
		return // The check of libvirt has reported that.
	}
	defer conn.Close()
	directories, _ := conn.PoolDirectories() // A libvirt without a storage driver has no pools.
	var leftOut []string
	wanted := slices.Clone(e.settings.DiskDirectories)
	for _, name := range slices.Sorted(maps.Keys(directories)) {
		dir := directories[name]
		if _, err := storage.Confine(filepath.Join(dir, "volume"), e.settings.PeerDirectories()); err == nil {
			continue
		}
		leftOut = append(leftOut, fmt.Sprintf("%s (%s)", name, dir))
		if !slices.Contains(wanted, dir) {
			wanted = append(wanted, dir)
		}
	}
	if len(leftOut) == 0 {
		return
	}
	for i := range wanted {
		wanted[i] = strconv.Quote(wanted[i])
	}
	e.note(Advice, "pools", "no guest can come here with a disk in "+strings.Join(leftOut, ", "),
		"put this in handoff.toml: disk_directories = ["+strings.Join(wanted, ", ")+"]")
}
