package main

import (
	"errors"
	"io"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"handoff/internal/app/pair"
)

func pairCommand() *cobra.Command {
	var options pair.Options
	cmd := &cobra.Command{
		Use:   "pair [USER@]HOST",
		Short: "Set up this host and another over ssh, and make them peers",
		Long: `Set up this host and another over ssh, and make them peers.

On both hosts it runs "handoff init", starts the service, adds the other host as a
peer, and runs "handoff doctor". Handoff must be installed on both.

Run it as yourself: it uses your ssh configuration, and sudo wherever you are not root.
If this host is behind NAT, it is added there without an address, and does the dialling.

It is safe to repeat. A peer that is there already keeps its name and its addresses.`,
		Example: "  handoff pair admin@edge2.example.org",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			options.Destination, options.Out = args[0], cmd.OutOrStdout()
			if term.IsTerminal(int(os.Stdin.Fd())) {
				options.AskPassword = func(prompt string) (string, error) { return askPassword(cmd, prompt) }
			}
			if options.Binary, err = os.Executable(); err != nil {
				return err
			}
			return pair.Run(cmd.Context(), options)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&options.Name, "name", "", "the `NAME` of the other host here; the default is the first part of HOST")
	flags.StringVar(&options.OwnName, "own-name", "", "the `NAME` of this host there; the default is its host name")
	flags.StringVar(&options.Address, "address", "",
		"the other host's `ADDRESSES`, as for peer add; the default is the one that ssh uses")
	flags.StringVar(&options.OwnAddress, "own-address", "",
		"this host's `ADDRESSES`, as for peer add; the default is the one that ssh comes from")
	flags.BoolVar(&options.Force, "force", false, "replace another key that either host has under the name")
	return cmd
}

// askPassword leaves the terminal as it was, even after Ctrl-C.
func askPassword(cmd *cobra.Command, prompt string) (string, error) {
	terminal := int(os.Stdin.Fd())
	state, err := term.MakeRaw(terminal)
	if err != nil {
		return "", err
	}
	defer func() { _ = term.Restore(terminal, state) }() // A terminal that has gone needs no restoring.
	screen := struct {
		io.Reader
		io.Writer
	}{os.Stdin, cmd.ErrOrStderr()}
	password, err := term.NewTerminal(screen, "").ReadPassword(prompt)
	if err != nil {
		return "", errors.New("no password was given")
	}
	return password, nil
}
