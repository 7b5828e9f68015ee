package resource

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// A sysfs is the path at which sysfs is mounted.
type sysfs string

const hostSysfs sysfs = "/sys"

// read returns "" for a file that is not there.
func (s sysfs) read(elements ...string) string {
	text, _ := os.ReadFile(filepath.Join(string(s), filepath.Join(elements...)))
	return strings.TrimSpace(string(text))
}

// findDevice reports whether the host has a device, and returns what the kernel says of its make.
func (s sysfs) findDevice(need Need) (identity string, found bool) {
	if need.Kind == USBDevice {
		return s.findUSB(need.Name)
	}
	dir := filepath.Join(map[NeedKind]string{
		PCIDevice: "bus/pci/devices", SCSIDevice: "bus/scsi/devices", MediatedDevice: "bus/mdev/devices",
		VhostSCSI: "kernel/config/target/vhost",
	}[need.Kind], filepath.Base(need.Name))
	if _, err := os.Stat(filepath.Join(string(s), dir)); err != nil {
		return "", false
	}
	switch need.Kind {
	case PCIDevice:
		identity = strings.ReplaceAll(s.read(dir, "vendor")+":"+s.read(dir, "device"), "0x", "")
	case SCSIDevice:
		identity = strings.TrimSpace(s.read(dir, "model") + " " + s.read(dir, "wwid"))
	}
	return identity, true
}

func (s sysfs) findUSB(name string) (product string, found bool) {
	const devices = "bus/usb/devices"
	entries, _ := os.ReadDir(filepath.Join(string(s), devices)) // A host without USB has none.
	for _, entry := range entries {
		dir := filepath.Join(devices, entry.Name())
		product = s.read(dir, "idVendor") + ":" + s.read(dir, "idProduct")
		if name == product || name == entry.Name() || name == s.read(dir, "busnum")+"."+s.read(dir, "devnum") {
			return product, true
		}
	}
	return "", false
}

// hasAll takes a list of libvirt's, such as "0-7,^2", and the kernel's file of the CPUs or nodes that are online.
func (s sysfs) hasAll(wanted, file string) bool {
	online := parseList(s.read(file))
	if len(online) == 0 {
		online[0] = true // A kernel without NUMA has one node.
	}
	for number := range parseList(wanted) {
		if !online[number] {
			return false
		}
	}
	return true
}

func parseList(list string) map[int]bool {
	const most = 1 << 14 // libvirt's limit on CPUs
	numbers := map[int]bool{}
	for item := range strings.SplitSeq(list, ",") {
		item, isLeftOut := strings.CutPrefix(strings.TrimSpace(item), "^")
		from, to, isRange := strings.Cut(item, "-")
		first, err := strconv.Atoi(from)
		if err != nil {
			continue
		}
		last := first
		if isRange {
			last, _ = strconv.Atoi(to) // libvirt refuses what is no number.
		}
		for number := first; number <= min(last, most); number++ {
			numbers[number] = true
		}
		if isLeftOut {
			delete(numbers, first)
		}
	}
	return numbers
}

// hasHugePages reports whether any are set aside, or may be made on demand.
func (s sysfs) hasHugePages(size string) bool {
	const pools = "kernel/mm/hugepages"
	entries, _ := os.ReadDir(filepath.Join(string(s), pools)) // A kernel without huge pages has none.
	for _, pool := range entries {
		if size != anySize && pool.Name() != "hugepages-"+strings.TrimSuffix(size, " KiB")+"kB" {
			continue
		}
		for _, file := range []string{"nr_hugepages", "nr_overcommit_hugepages"} {
			if count, _ := strconv.Atoi(s.read(pools, pool.Name(), file)); count > 0 {
				return true
			}
		}
	}
	return false
}
