package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// flagValues says what a flag of each type takes. A string flag takes anything.
var flagValues = map[string]string{
	"bool":   "true or false",
	"uint16": "a whole number from 0 to 65535",
}

// explainFlagError says what a flag takes, where pflag would name the Go function that failed.
func explainFlagError(_ *cobra.Command, err error) error {
	invalid, isInvalid := errors.AsType[*pflag.InvalidValueError](err)
	if !isInvalid {
		return err
	}
	flag := invalid.GetFlag()
	if errors.Is(err, errRepeated) {
		return fmt.Errorf("--%s is given twice, as %q and as %q, and takes only one value",
			flag.Name, flag.Value, invalid.GetValue())
	}
	if wanted, known := flagValues[flag.Value.Type()]; known {
		return fmt.Errorf("--%s must be %s, not %q", flag.Name, wanted, invalid.GetValue())
	}
	return fmt.Errorf("--%s cannot be %q", flag.Name, invalid.GetValue())
}

var errRepeated = errors.New("the flag is given twice")

// refuseRepeatedFlags covers a command and all beneath it. pflag would let the last value win in silence.
func refuseRepeatedFlags(cmd *cobra.Command) {
	for _, flags := range []*pflag.FlagSet{cmd.Flags(), cmd.PersistentFlags()} {
		flags.VisitAll(func(flag *pflag.Flag) {
			if _, takesSeveral := flag.Value.(pflag.SliceValue); !takesSeveral {
				flag.Value = &singleValue{Value: flag.Value}
			}
		})
	}
	for _, member := range cmd.Commands() {
		refuseRepeatedFlags(member)
	}
}

// A singleValue takes one value. Repeating the same value is allowed, as in earlier releases.
type singleValue struct {
	pflag.Value
	given *string
}

func (v *singleValue) Set(text string) error {
	if v.given != nil && *v.given != text {
		return errRepeated
	}
	v.given = &text
	return v.Value.Set(text)
}
