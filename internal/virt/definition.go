package virt

import (
	"cmp"
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"

	"libvirt.org/go/libvirtxml"
)

// A Definition is what Handoff needs from a domain's XML.
type Definition struct {
	Name string
	// UUID is in its usual spelling, and so is safe as a file name.
	UUID     string
	Emulated bool
	// Memory is in bytes, or 0 if the XML is not in the unit that libvirt itself writes.
	Memory int64
	// Disks leaves out empty drives.
	Disks []Disk
	// StatePaths are where libvirt keeps the firmware's variables and the TPM's state.
	StatePaths []string
}

// A Disk is a drive with something in it.
type Disk struct {
	Source
	Target    string
	Alias     string
	ReadOnly  bool
	Shareable bool
	Encrypted bool
	// Slice is the part of the file that is the disk, or nil for all of it.
	Slice *Slice
	// Backing is the backing chain, as far as the XML states it.
	Backing []Source
}

// A Slice is a range of bytes.
type Slice struct{ Offset, Size int64 }

// A Source is where an image is: at a Path, in a Pool, or on a Server. With none
// of them it is of a kind that Handoff does not know.
type Source struct {
	Path   string
	Format string

	Pool, Volume string

	// Server is the same text on any host that means the same network disk.
	Server string
}

// ParseDefinition reads a domain's XML.
func ParseDefinition(xml string) (*Definition, error) {
	var domain libvirtxml.Domain
	if err := domain.Unmarshal(xml); err != nil {
		return nil, fmt.Errorf("read the domain's XML: %w", err)
	}
	id, err := parseUUID(strings.TrimSpace(domain.UUID))
	if err != nil {
		return nil, fmt.Errorf("read the XML of domain %q: %w", domain.Name, err)
	}
	d := &Definition{Name: domain.Name, UUID: formatUUID(id), Emulated: domain.Type == "qemu"}
	if domain.Memory != nil && domain.Memory.Unit == "KiB" {
		d.Memory = int64(domain.Memory.Value) << 10
	}
	if domain.Devices != nil {
		for _, element := range domain.Devices.Disks {
			if disk, loaded := parseDisk(element); loaded {
				d.Disks = append(d.Disks, disk)
			}
		}
	}
	d.StatePaths = statePaths(&domain, d.UUID)
	return d, nil
}

func statePaths(domain *libvirtxml.Domain, uuid string) (paths []string) {
	if domain.OS != nil && domain.OS.NVRam != nil {
		source, _ := parseSource(domain.OS.NVRam.Source)
		paths = append(paths, cmp.Or(source.Path, strings.TrimSpace(domain.OS.NVRam.NVRam)))
	}
	if domain.Devices != nil {
		for _, tpm := range domain.Devices.TPMs {
			if tpm.Backend != nil && tpm.Backend.Emulator != nil {
				paths = append(paths, tpmStatePath(tpm.Backend.Emulator.Source, uuid))
			}
		}
	}
	return slices.DeleteFunc(paths, func(path string) bool { return path == "" })
}

func tpmStatePath(source *libvirtxml.DomainTPMBackendSource, uuid string) string {
	switch {
	case source != nil && source.File != nil:
		return source.File.Path
	case source != nil && source.Dir != nil:
		return source.Dir.Path
	}
	return "/var/lib/libvirt/swtpm/" + uuid
}

func parseDisk(element libvirtxml.DomainDisk) (disk Disk, loaded bool) {
	disk.Source, loaded = parseSource(element.Source)
	if element.Driver != nil {
		disk.Format = element.Driver.Type
	}
	disk.Format = cmp.Or(disk.Format, "raw")
	disk.ReadOnly, disk.Shareable = element.ReadOnly != nil || element.Device == "cdrom", element.Shareable != nil
	disk.Encrypted = element.Encryption != nil || element.Source != nil && element.Source.Encryption != nil
	if element.Source != nil && element.Source.Slices != nil {
		for _, slice := range element.Source.Slices.Slices {
			disk.Slice = &Slice{int64(slice.Offset), int64(slice.Size)}
		}
	}
	if element.Target != nil {
		disk.Target = element.Target.Dev
	}
	if element.Alias != nil {
		disk.Alias = element.Alias.Name
	}
	for store := element.BackingStore; store != nil; store = store.BackingStore {
		if backing, stated := parseSource(store.Source); stated && store.Format != nil {
			backing.Format = store.Format.Type
			disk.Backing = append(disk.Backing, backing)
		}
	}
	return disk, loaded
}

func parseSource(element *libvirtxml.DomainDiskSource) (source Source, stated bool) {
	switch {
	case element == nil:
		return source, false
	case element.File != nil:
		source.Path = element.File.File
	case element.Block != nil:
		source.Path = element.Block.Dev
	case element.Volume != nil:
		source.Pool, source.Volume = element.Volume.Pool, element.Volume.Volume
	case element.Network != nil:
		return Source{Server: serverOf(element.Network)}, true
	default:
		return source, true
	}
	return source, source != Source{}
}

// serverOf returns "" for an address that means something else on another host.
func serverOf(network *libvirtxml.DomainDiskSourceNetwork) string {
	var hosts []string
	for _, host := range network.Hosts {
		address, _ := netip.ParseAddr(host.Name)
		if host.Socket != "" || host.Name == "" || strings.HasPrefix(host.Name, "localhost") || address.IsLoopback() || address.IsUnspecified() {
			return ""
		}
		hosts = append(hosts, host.Name+":"+host.Port)
	}
	if len(hosts) == 0 {
		return ""
	}
	slices.Sort(hosts)
	return network.Protocol + "://" + strings.Join(hosts, ",") + "/" + network.Name
}

// Locate fills in the paths of disks that are named by pool and volume. The volume
// need not exist, if the pool is a directory.
func (c *Conn) Locate(definition *Definition) error {
	for i := range definition.Disks {
		disk := &definition.Disks[i]
		if disk.Pool == "" {
			continue
		}
		var err error
		if disk.Path, err = c.volumePath(disk.Pool, disk.Volume); err != nil {
			return fmt.Errorf("find volume %q of pool %q: %w", disk.Volume, disk.Pool, err)
		}
	}
	return nil
}

func (c *Conn) volumePath(poolName, name string) (string, error) {
	pool, err := c.api.StoragePoolLookupByName(poolName)
	if err != nil {
		return "", err
	}
	if volume, err := c.api.StorageVolLookupByName(pool, name); err == nil {
		return c.api.StorageVolGetPath(volume)
	}
	xml, err := c.api.StoragePoolGetXMLDesc(pool, 0)
	if err != nil {
		return "", err
	}
	var parsed libvirtxml.StoragePool
	if err := parsed.Unmarshal(xml); err != nil {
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

// AllDefinitions returns each domain as it runs and as it is stored. A pool that
// is not there leaves its disks without a path.
func (c *Conn) AllDefinitions() (definitions []*Definition, err error) {
	domains, err := c.Domains()
	for _, domain := range domains {
		// A domain may go at any moment, and then uses nothing.
		if live, err := domain.Definition(); err == nil {
			definitions = append(definitions, live)
		}
		xml, _ := domain.StoredXML()
		if stored, err := ParseDefinition(xml); err == nil {
			definitions = append(definitions, stored)
		}
	}
	for _, definition := range definitions {
		_ = c.Locate(definition)
	}
	return definitions, err
}
