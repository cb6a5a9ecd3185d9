package main

import (
	"context"
	"strconv"

	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/client/flags"
	bank "github.com/cosmos/cosmos-sdk/x/bank/types"
	gov "github.com/cosmos/cosmos-sdk/x/gov/types/v1"
	slashing "github.com/cosmos/cosmos-sdk/x/slashing/types"
	"github.com/cosmos/gogoproto/proto"
	"github.com/spf13/cobra"
)

// The SDK's modules leave their query commands to a generator in another module.
// These call the same query clients.
func query(name string, ask func(client.Context, []string) (proto.Message, error)) *cobra.Command {
	command := &cobra.Command{
		Use: name,
		RunE: func(command *cobra.Command, arguments []string) error {
			node, err := client.GetClientQueryContext(command)
			if err != nil {
				return err
			}
			answer, err := ask(node, arguments)
			if err != nil {
				return err
			}
			return node.PrintProto(answer)
		},
	}
	flags.AddQueryFlagsToCmd(command)
	return command
}

func balances(node client.Context, arguments []string) (proto.Message, error) {
	request := &bank.QueryAllBalancesRequest{Address: arguments[0]}
	return bank.NewQueryClient(node).AllBalances(context.Background(), request)
}

func proposal(node client.Context, arguments []string) (proto.Message, error) {
	id, err := strconv.ParseUint(arguments[0], 10, 64)
	if err != nil {
		return nil, err
	}
	request := &gov.QueryProposalRequest{ProposalId: id}
	return gov.NewQueryClient(node).Proposal(context.Background(), request)
}

func signingInfos(node client.Context, _ []string) (proto.Message, error) {
	request := &slashing.QuerySigningInfosRequest{}
	return slashing.NewQueryClient(node).SigningInfos(context.Background(), request)
}
