package negotiate

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"handoff/internal/virt/domxml"
	"handoff/internal/virt/resource"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/rpc"
)

// offerNeeds lets the destination look for what the guest's definitions name, besides disks. It needs the request's
// stored definition to be filled in.
func (n *Negotiation) offerNeeds(request *protocol.PlanRequest) error {
	if n.Domain.AutostartsOnce() {
		n.Warnings = append(n.Warnings,
			"`virsh autostart --once` does not go along; run it for the guest at the destination")
	}
	needs, err := resource.NeedsOf(n.Migration.Get(rpc.DomainXML))
	if err != nil {
		return err
	}
	request.HasGivenXML, err = n.hasGivenXML(needs)
	if err != nil {
		return err
	}
	stored, err := resource.NeedsOf(request.StoredXML)
	if err != nil {
		return err
	}
	stored = slices.DeleteFunc(stored, func(need resource.Need) bool { return slices.ContainsFunc(needs, need.Is) })
	if !n.Client.Extensions.Has(protocol.WholeDefinitions) {
		n.warnOfUnchecked(needs, stored)
		return nil
	}
	request.Identities = map[string]string{}
	for _, need := range slices.Concat(needs, stored) {
		if identity := need.Identity(); identity != "" {
			request.Identities[need.Name] = identity
		}
	}
	for _, need := range stored {
		if _, err := os.Stat(need.Name); err == nil && need.Kind == resource.KeptState && !n.IsStopped {
			n.Warnings = append(n.Warnings, fmt.Sprintf(
				"the state in %s stays behind, since only the stored definition's <%s> names it",
				need.Name, need.Element))
		}
	}
	return nil
}

// hasGivenXML reports whether the definition that libvirt is migrating comes from --xml. libvirt does not say, so
// it compares that definition's needs with the guest's own.
func (n *Negotiation) hasGivenXML(needs []resource.Need) (bool, error) {
	if n.IsStopped {
		return false, nil
	}
	xml, err := n.Domain.MigratableXML()
	if err != nil {
		return false, err
	}
	xml, err = domxml.WithoutOverlays(xml)
	if err != nil {
		return false, err
	}
	own, err := resource.NeedsOf(xml)
	return !slices.Equal(own, needs), err
}

// warnOfUnchecked is for a peer of an earlier release. A guest that runs needs no warning about its present
// definition, because its QEMU would not start there without what that names.
func (n *Negotiation) warnOfUnchecked(needs, stored []resource.Need) {
	unchecked := stored
	if n.IsStopped {
		unchecked = slices.Concat(needs, stored)
	}
	var names []string
	for _, need := range unchecked {
		isChecked := need.Kind.IsNetwork() && !slices.Contains(stored, need) || need.Element == "emulator"
		if need.Kind != resource.Image && need.Kind != resource.KeptState && !isChecked {
			names = append(names, need.String())
		}
	}
	if len(names) > 0 {
		n.Warnings = append(n.Warnings, "the destination's release of Handoff does not look for all that the guest "+
			"needs to start: "+strings.Join(names, ", "))
	}
}
