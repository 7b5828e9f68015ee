//go:build kernel

package tether

import (
	"bytes"
	"errors"
	"net"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// The lab runs this in a virtual machine, since it needs a bridge that filters VLANs.
func TestTapTakesOverTheInterfacesPort(t *testing.T) {
	add := func(device netlink.Link) netlink.Link {
		if err := netlink.LinkAdd(device); err != nil {
			t.Fatal(err)
		}
		return device
	}
	address := net.HardwareAddr{2, 0, 0, 0, 0, 1}
	bridge := add(&netlink.Bridge{
		LinkAttrs: netlink.LinkAttrs{Name: "br0", HardwareAddr: address}, VlanFiltering: new(true),
	})
	nic := add(&netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: "vnet0"}, Mode: netlink.TUNTAP_MODE_TAP})
	add(&netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: "tether0"}, Mode: netlink.TUNTAP_MODE_TAP})
	err := errors.Join(
		netlink.LinkSetMaster(nic, bridge),
		netlink.LinkSetIsolated(nic, true),
		netlink.BridgeVlanDel(nic, 1, true, true, false, true),
		netlink.BridgeVlanAdd(nic, 7, true, true, false, true),
		netlink.BridgeVlanAdd(nic, 8, false, false, false, true),
	)
	if err != nil {
		t.Fatal(err)
	}
	want := Port{
		Bridge: "br0", BridgeAddress: address.String(), IsIsolated: true, FiltersVLANs: true,
		VLANs: []VLAN{{ID: 7, IsNative: true, IsUntagged: true}, {ID: 8}},
	}
	expectPort := func(name string) {
		device, err := netlink.LinkByName(name)
		if err != nil {
			t.Fatal(err)
		}
		if got, err := readPort(device); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s has %+v, %v; want %+v", name, got, err, want)
		}
	}
	expectPort("vnet0")

	ofOtherNetwork := want
	ofOtherNetwork.BridgeAddress = "02:00:00:00:00:02"
	if err := ofOtherNetwork.Attach("tether0"); err == nil || !strings.Contains(err.Error(), "another network") {
		t.Errorf("a namesake of the bridge gave %v", err)
	}
	if err := want.Attach("tether0"); err != nil {
		t.Fatal(err)
	}
	expectPort("tether0")
}

func TestLibvirtCanAddTheAddressOfAGuestThatReturns(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	nic := net.HardwareAddr{0x52, 0x54, 0, 0, 0, 1}
	bridge := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "br1"}, VlanFiltering: new(true)}
	ours := &netlink.Tuntap{
		LinkAttrs: netlink.LinkAttrs{Name: "tether1"}, Mode: netlink.TUNTAP_MODE_TAP, Flags: netlink.TUNTAP_NO_PI,
		Queues: 1,
	}
	guests := &netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: "vnet1"}, Mode: netlink.TUNTAP_MODE_TAP}
	port := Port{Bridge: "br1", FiltersVLANs: true, VLANs: []VLAN{{ID: 1, IsNative: true, IsUntagged: true}}}
	must(errors.Join(netlink.LinkAdd(bridge), netlink.LinkSetUp(bridge), netlink.LinkAdd(ours),
		netlink.LinkAdd(guests)))
	must(port.Attach("tether1"))
	speak := func() {
		t.Helper()
		must(await(t.Context(), func() (bool, error) { return true, CheckForwarding("tether1") }))
		_, err := ours.Fds[0].Write(slices.Concat[[]byte](bytes.Repeat([]byte{0xff}, 6), nic, []byte{0x88, 0xb5},
			make([]byte, 46)))
		must(err)
	}
	resume := func() error {
		return netlink.NeighAdd(&netlink.Neigh{
			LinkIndex: guests.Index, Family: unix.AF_BRIDGE, Flags: netlink.NTF_MASTER,
			State: netlink.NUD_NOARP | netlink.NUD_REACHABLE, HardwareAddr: nic, Vlan: 1,
		})
	}
	must(port.YieldToLibvirt("tether1", nic))
	speak()

	// libvirt makes the tap so under macTableManager='libvirt'.
	must(errors.Join(netlink.LinkSetHardwareAddr(guests, TapAddress(nic)), netlink.LinkSetMaster(guests, bridge)))
	must(errors.Join(netlink.LinkSetLearning(guests, false), netlink.LinkSetFlood(guests, false)))
	if err := resume(); !errors.Is(err, unix.EEXIST) {
		t.Fatalf("with the address learnt on our tap, got %v", err)
	}
	must(port.YieldToLibvirt("tether1", nic))
	speak()
	must(resume())

	must(errors.Join(netlink.LinkDel(guests), port.YieldToLibvirt("tether1", nic)))
	if attribute("tether1", "brport/learning") != "1" {
		t.Error("our tap does not learn once the guest has left again")
	}
}
