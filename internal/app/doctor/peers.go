package doctor

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"handoff/internal/release"
	"handoff/migrate"
)

func (e *exam) certificates() {
	site := e.settings.Authority
	if site == nil {
		return
	}
	byUse := []tls.Certificate{x509.ExtKeyUsageServerAuth: site.Server, x509.ExtKeyUsageClientAuth: site.Client}
	for use, own := range byUse {
		var chain []*x509.Certificate
		for _, encoded := range own.Certificate {
			if certificate, err := x509.ParseCertificate(encoded); err == nil {
				chain = append(chain, certificate)
			}
		}
		if len(chain) == 0 {
			continue
		}
		const fix = "get a new one from the CA, and send the daemon SIGHUP"
		check := []string{1: "certificate", 2: "client_certificate"}[use]
		until := "it is good until " + chain[0].NotAfter.Format(time.DateOnly)
		if err := site.Verify(chain, x509.ExtKeyUsage(use)); err != nil {
			e.note(Problem, check, err.Error(), fix)
		} else if time.Until(chain[0].NotAfter) < renewWithin {
			e.note(Advice, check, until, fix)
		} else {
			e.note(OK, check, until, "")
		}
	}
}

func (e *exam) peers(ctx context.Context) {
	if len(e.settings.Peers) == 0 && e.settings.Authority == nil {
		e.note(Advice, "peers", "there is none",
			"run `handoff peer add NAME HOST FINGERPRINT` here and on the other host")
	}
	findings := make([]Finding, len(e.settings.Peers))
	var greetings errgroup.Group
	greetings.SetLimit(32)
	for i, peer := range e.settings.Peers {
		greetings.Go(func() error {
			ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
			defer cancel()
			theirs, err := migrate.Courier{Settings: e.settings, Peer: peer.Name}.Greet(ctx)
			findings[i] = judgePeer(theirs, err)
			findings[i].Check = "peer " + peer.Name
			return nil
		})
	}
	_ = greetings.Wait()
	e.findings = append(e.findings, findings...)
}

func judgePeer(theirs string, err error) Finding {
	if err != nil {
		// A greeting's error gives the cause, and may give the fix after a semicolon.
		found, fix, hasFix := strings.Cut(err.Error(), "; ")
		if !hasFix {
			fix = "run `handoff doctor` there"
		}
		return Finding{Level: Problem, Found: found, Fix: fix}
	}
	if own := release.Version(); theirs != own {
		return Finding{
			Level: Advice,
			Found: fmt.Sprintf("it answers with Handoff %s, and this host has %s", release.Name(theirs), own),
			Fix:   "they work together; docs/upgrading.md says what the older one lacks",
		}
	}
	return Finding{Level: OK, Found: "it answers with Handoff " + theirs + ", and each host knows the other's key"}
}
