package virt

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	"github.com/digitalocean/go-libvirt"
	"libvirt.org/go/libvirtxml"

	"handoff/internal/virt/domxml"
)

// Locate fills in the paths of disks that are named by pool and volume. The volume
// need not exist, if the pool is a directory. It goes on after a disk that it cannot find.
func (c *Conn) Locate(definition *domxml.Definition) error {
	var failures []error
	for i := range definition.Disks {
		disk := &definition.Disks[i]
		if disk.Pool == "" {
			continue
		}
		var err error
		if disk.Path, err = c.volumePath(disk.Pool, disk.Volume); err != nil {
			failures = append(failures, fmt.Errorf("find volume %q of pool %q: %w", disk.Volume, disk.Pool, err))
		}
	}
	return errors.Join(failures...)
}

func (c *Conn) volumePath(poolName, name string) (string, error) {
	pool, err := c.api.StoragePoolLookupByName(poolName)
	if err != nil {
		return "", err
	}
	if volume, err := c.api.StorageVolLookupByName(pool, name); err == nil {
		return c.api.StorageVolGetPath(volume)
	}
	parsed, err := c.describePool(pool)
	if err != nil {
		return "", err
	}
	if parsed.Target == nil || !slices.Contains([]string{"dir", "fs", "netfs"}, parsed.Type) {
		return "", fmt.Errorf("it does not exist, and Handoff cannot create one in a pool of type %s", parsed.Type)
	}
	return filepath.Join(parsed.Target.Path, name), nil
}

// RefreshPool makes libvirt see a volume that was created behind its back.
func (c *Conn) RefreshPool(name string) error {
	pool, err := c.api.StoragePoolLookupByName(name)
	if err != nil {
		return err
	}
	return c.api.StoragePoolRefresh(pool, 0)
}

// RefreshPoolsOf refreshes each active pool that has any of these files in its directory.
func (c *Conn) RefreshPoolsOf(paths []string) error {
	directories, err := c.PoolDirectories()
	for name, directory := range directories {
		resolved, _ := filepath.EvalSymlinks(directory) // One that is gone holds none of them.
		holds := func(path string) bool { return filepath.Dir(path) == resolved && resolved != "/dev" }
		if slices.ContainsFunc(paths, holds) {
			err = errors.Join(err, c.RefreshPool(name))
		}
	}
	return err
}

// PoolDirectories returns where each active pool has its volumes, by the pool's name.
func (c *Conn) PoolDirectories() (map[string]string, error) {
	pools, _, err := c.api.ConnectListAllStoragePools(1, libvirt.ConnectListStoragePoolsActive)
	directories := map[string]string{}
	for _, pool := range pools {
		// A pool may go at any moment.
		if parsed, err := c.describePool(pool); err == nil && parsed.Target != nil && parsed.Target.Path != "" {
			directories[pool.Name] = parsed.Target.Path
		}
	}
	return directories, err
}

func (c *Conn) describePool(pool libvirt.StoragePool) (parsed libvirtxml.StoragePool, err error) {
	xml, err := c.api.StoragePoolGetXMLDesc(pool, 0)
	if err != nil {
		return parsed, err
	}
	err = parsed.Unmarshal(xml)
	return parsed, err
}
