package negotiate

import (
	"errors"

	"handoff/migrate/internal/protocol"
)

var errCannotTether = errors.New("the guest is tethered, which the destination's release of Handoff would ignore; " +
	"upgrade Handoff there, or run `handoff tether release`")

// offerTether needs the request's naming to be filled in.
func (n *Negotiation) offerTether(request *protocol.PlanRequest) (err error) {
	if n.IsStopped {
		n.Tether, err = n.Host.Tethers().PlanStoppedDeparture(n.Domain)
	} else {
		n.Tether, err = n.Host.Tethers().PlanDeparture(n.Domain, n.Host.Settings().Config)
	}
	if n.Tether == nil {
		return err
	}
	if !n.Client.Extensions.Has(protocol.Tethering) {
		return errCannotTether
	}
	request.Tether = &n.Tether.Offer
	// The networks that the tether stands in for are the guest's own too.
	for _, iface := range request.Tether.Interfaces {
		if request.Own != nil {
			request.Own.Networks = append(request.Own.Networks, iface.Plug.Name)
		}
	}
	return nil
}
