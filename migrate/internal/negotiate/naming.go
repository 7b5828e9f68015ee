package negotiate

import (
	"errors"
	"slices"

	"handoff/internal/virt"
	"handoff/internal/virt/resource"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
)

var errCannotRename = errors.New("`handoff peer map` has other names for this guest's paths, networks or addresses, " +
	"which the destination's release of Handoff would ignore; upgrade Handoff there, or give the names with --xml")

// DescribeNaming is the source's part in renaming. The XML is the one that libvirt is migrating.
func DescribeNaming(
	host *local.Host, client *protocol.Client, domain virt.Domain, xml string,
) (protocol.Naming, error) {
	own, err := domain.Names()
	if err != nil {
		return protocol.Naming{}, err
	}
	naming := protocol.Naming{Map: host.Settings().Maps[client.Peer], Own: &own, Destination: client.Peer}
	if naming.Map.IsEmpty() || client.Extensions.Has(protocol.WholeDefinitions) {
		return naming, nil
	}
	renamed, err := (&plan.Renamer{Naming: naming}).Rename(xml)
	if err != nil || renamed == xml {
		return naming, err
	}
	if !client.Extensions.Has(protocol.Renaming) {
		return naming, errCannotRename
	}
	needs, err := resource.NeedsOf(xml)
	isIgnored := func(need resource.Need) bool {
		isMappedEmulator := need.Element == "emulator" && naming.Map.Path(need.Name) != need.Name
		return isMappedEmulator || need.Kind == resource.ListenAddress && naming.Map.Address(need.Name) != need.Name
	}
	if slices.ContainsFunc(needs, isIgnored) {
		err = errCannotRename
	}
	return naming, err
}
