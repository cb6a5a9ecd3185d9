// A small chain made of the Cosmos SDK's own modules, server and command line.
// Nothing in it knows which engine it runs on.
package main

import (
	"errors"
	"fmt"
	"io"
	"os"

	"cosmossdk.io/depinject"
	"cosmossdk.io/log"
	cmtconfig "github.com/cometbft/cometbft/config"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/cosmos/cosmos-sdk/baseapp"
	"github.com/cosmos/cosmos-sdk/client"
	clientconfig "github.com/cosmos/cosmos-sdk/client/config"
	"github.com/cosmos/cosmos-sdk/client/keys"
	"github.com/cosmos/cosmos-sdk/client/rpc"
	"github.com/cosmos/cosmos-sdk/codec"
	codectypes "github.com/cosmos/cosmos-sdk/codec/types"
	"github.com/cosmos/cosmos-sdk/runtime"
	"github.com/cosmos/cosmos-sdk/server"
	servercmd "github.com/cosmos/cosmos-sdk/server/cmd"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
	"github.com/cosmos/cosmos-sdk/testutil/configurator"
	"github.com/cosmos/cosmos-sdk/types/module"
	_ "github.com/cosmos/cosmos-sdk/x/auth"
	authcli "github.com/cosmos/cosmos-sdk/x/auth/client/cli"
	_ "github.com/cosmos/cosmos-sdk/x/auth/tx/config"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
	_ "github.com/cosmos/cosmos-sdk/x/bank"
	_ "github.com/cosmos/cosmos-sdk/x/consensus"
	_ "github.com/cosmos/cosmos-sdk/x/distribution"
	"github.com/cosmos/cosmos-sdk/x/genutil"
	genutilcli "github.com/cosmos/cosmos-sdk/x/genutil/client/cli"
	genutiltypes "github.com/cosmos/cosmos-sdk/x/genutil/types"
	"github.com/cosmos/cosmos-sdk/x/gov"
	_ "github.com/cosmos/cosmos-sdk/x/mint"
	_ "github.com/cosmos/cosmos-sdk/x/slashing"
	_ "github.com/cosmos/cosmos-sdk/x/staking"
	"github.com/spf13/cobra"
)

const defaultHome = ".sdkchain"

func modules(supplied ...any) depinject.Config {
	basics := map[string]module.AppModuleBasic{
		"genutil": genutil.NewAppModuleBasic(genutiltypes.DefaultMessageValidator),
		"gov":     gov.NewAppModuleBasic(nil),
	}
	return depinject.Configs(
		configurator.NewAppConfig(
			configurator.AuthModule(),
			configurator.BankModule(),
			configurator.ConsensusModule(),
			configurator.DistributionModule(),
			configurator.GenutilModule(),
			configurator.GovModule(),
			configurator.MintModule(),
			configurator.SlashingModule(),
			configurator.StakingModule(),
			configurator.TxModule(),
			configurator.WithCustomPreBlockersOrder("auth"),
		),
		depinject.Supply(append(supplied, basics)...),
	)
}

func newApp(
	logger log.Logger, db dbm.DB, trace io.Writer, options servertypes.AppOptions,
) servertypes.Application {
	var builder *runtime.AppBuilder
	must(depinject.Inject(modules(logger, options), &builder))
	// As in simd, a block begins to run as soon as ProcessProposal has accepted it.
	settings := append(server.DefaultBaseappOptions(options), baseapp.SetOptimisticExecution())
	app := builder.Build(db, trace, settings...)
	must(app.Load(true))
	return app
}

func noExport(
	log.Logger, dbm.DB, io.Writer, int64, bool, []string, servertypes.AppOptions, []string,
) (servertypes.ExportedApp, error) {
	return servertypes.ExportedApp{}, errors.New("this chain has no export")
}

func group(name string, commands ...*cobra.Command) *cobra.Command {
	command := &cobra.Command{Use: name, RunE: client.ValidateCmd}
	command.AddCommand(commands...)
	return command
}

func main() {
	var (
		basics   module.BasicManager
		coder    codec.Codec
		registry codectypes.InterfaceRegistry
		amino    *codec.LegacyAmino
		txConfig client.TxConfig
	)
	must(depinject.Inject(
		modules(log.NewNopLogger()),
		&basics, &coder, &registry, &amino, &txConfig,
	))
	base := client.Context{}.
		WithCodec(coder).
		WithInterfaceRegistry(registry).
		WithLegacyAmino(amino).
		WithTxConfig(txConfig).
		WithInput(os.Stdin).
		WithAccountRetriever(authtypes.AccountRetriever{}).
		WithHomeDir(defaultHome).
		WithViper("")

	root := &cobra.Command{
		Use:           "sdkchain",
		SilenceErrors: true,
		PersistentPreRunE: func(command *cobra.Command, _ []string) error {
			command.SetOut(command.OutOrStdout())
			context, err := client.ReadPersistentCommandFlags(
				base.WithCmdContext(command.Context()), command.Flags(),
			)
			if err != nil {
				return err
			}
			if context, err = clientconfig.ReadFromClientConfig(context); err != nil {
				return err
			}
			if err = client.SetCmdClientContextHandler(context, command); err != nil {
				return err
			}
			return server.InterceptConfigsPreRunHandler(command, "", nil, cmtconfig.DefaultConfig())
		},
	}
	server.AddCommands(root, defaultHome, newApp, noExport, func(*cobra.Command) {})
	transactions := group("tx", authcli.GetSignCommand(), authcli.GetBroadcastCommand())
	basics.AddTxCommands(transactions)
	root.AddCommand(
		genutilcli.InitCmd(basics, defaultHome),
		genutilcli.Commands(txConfig, basics, defaultHome),
		keys.Commands(),
		server.StatusCommand(),
		group("query",
			rpc.WaitTxCmd(),
			rpc.ValidatorCommand(),
			server.QueryBlockCmd(),
			server.QueryBlocksCmd(),
			server.QueryBlockResultsCmd(),
			authcli.QueryTxCmd(),
			authcli.QueryTxsByEventsCmd(),
			query("balances", balances),
			query("proposal", proposal),
			query("signing-infos", signingInfos),
		),
		transactions,
	)
	must(servercmd.Execute(root, "", defaultHome))
}

func must(err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}
