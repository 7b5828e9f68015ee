package server

import (
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// With br_netfilter, a bridge shows its frames to the host's firewall and NAT, whose rules are meant for the host's
// own networks. So tc passes frames straight between the two taps, where it can.

// filterPriority tells our filter from others.
const filterPriority = 0x6866

var ingress = netlink.MakeHandle(0xffff, 0)

// joinTaps can be repeated. It takes our tap off the bridge, and leaves the guest's there.
func joinTaps(guest, ours netlink.Link) error {
	// The guest's frames are only copied. Its tap outlives this process, and may be moved to another
	// bridge, where a filter that took its frames away would cut it off.
	if err := addMirred(guest, ours, netlink.TCA_EGRESS_MIRROR, netlink.TC_ACT_PIPE); err != nil {
		return err
	}
	if err := addMirred(ours, guest, netlink.TCA_EGRESS_REDIR, netlink.TC_ACT_STOLEN); err != nil {
		return err
	}
	if ours.Attrs().MasterIndex != 0 {
		if err := netlink.LinkSetNoMaster(ours); err != nil {
			return err
		}
	}
	return netlink.LinkSetUp(ours)
}

// addMirred has one device send each frame that another receives. It fails if that one has a filter that is not ours,
// such as libvirt's for <bandwidth>.
func addMirred(from, to netlink.Link, how netlink.MirredAct, then netlink.TcAct) error {
	filters, err := netlink.FilterList(from, ingress)
	if err != nil {
		return err
	}
	if slices.ContainsFunc(filters, isForeign) {
		return fmt.Errorf("%s has a tc filter already", from.Attrs().Name)
	}
	if len(filters) == 1 && leadsTo(filters[0], to) {
		return nil
	}
	if err := removeFilter(from); err != nil {
		return err
	}
	qdisc := netlink.QdiscAttrs{LinkIndex: from.Attrs().Index, Handle: ingress, Parent: netlink.HANDLE_INGRESS}
	if err := netlink.QdiscAdd(&netlink.Ingress{QdiscAttrs: qdisc}); err != nil && !errors.Is(err, unix.EEXIST) {
		return fmt.Errorf("give %s an ingress qdisc: %w", from.Attrs().Name, err)
	}
	action := netlink.NewMirredAction(to.Attrs().Index)
	action.MirredAction = how
	action.Action = then
	filter := filterOf(from)
	filter.Actions = []netlink.Action{action}
	if err := netlink.FilterAdd(filter); err != nil {
		return fmt.Errorf("give %s a u32 filter with mirred: %w", from.Attrs().Name, err)
	}
	return nil
}

// removeFilter undoes addMirred, and can be repeated. The qdisc stays, since others may have come to use it.
func removeFilter(device netlink.Link) error {
	filters, err := netlink.FilterList(device, ingress)
	if err != nil || !slices.ContainsFunc(filters, isOurs) {
		return err
	}
	return netlink.FilterDel(filterOf(device))
}

func isOurs(filter netlink.Filter) bool    { return filter.Attrs().Priority == filterPriority }
func isForeign(filter netlink.Filter) bool { return !isOurs(filter) }

func leadsTo(filter netlink.Filter, to netlink.Link) bool {
	u32, isU32 := filter.(*netlink.U32)
	if !isU32 || len(u32.Actions) != 1 {
		return false
	}
	action, isMirred := u32.Actions[0].(*netlink.MirredAction)
	return isMirred && action.Ifindex == to.Attrs().Index
}

// filterOf has no selector, and so matches every frame.
func filterOf(device netlink.Link) *netlink.U32 {
	return &netlink.U32{FilterAttrs: netlink.FilterAttrs{
		LinkIndex: device.Attrs().Index, Parent: ingress, Priority: filterPriority, Protocol: unix.ETH_P_ALL,
	}}
}
